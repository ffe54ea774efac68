from metasim.cli import main

main()
