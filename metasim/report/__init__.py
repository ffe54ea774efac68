"""What people read: tables and progress in the terminal."""
