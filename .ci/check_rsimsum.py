"""Compare the performance measures with rsimsum's, on its example data: check_rsimsum.py FOLDER.

FOLDER holds misim.csv, and a README.md whose table gives rsimsum's values and Monte Carlo errors.
"""

import re
import sys
from pathlib import Path

import metasim

MEASURES = {
    "bias": "bias",
    "relative bias": "relative_bias",
    "empirical SE": "emp_se",
    "% precision gain over CC": "precision_gain",
    "MSE": "mse",
    "model SE": "model_se",
    "% error of model SE": "model_se_error",
    "coverage": "coverage",
    "bias-eliminated coverage": "bias_eliminated_coverage",
    "power": "rejection",
}

folder = Path(sys.argv[1])
columns = {"estimate": "b", "estimator": "method", "replicate": "dataset"}
summary = metasim.summarize(folder / "misim.csv", truth=0.5, columns=columns, reference="CC").summary.set_index(
    "estimator"
)
verdicts = []
for label, measure in MEASURES.items():
    line = next(line for line in (folder / "README.md").read_text().splitlines() if line.startswith(f"| {label} |"))
    for method, pair in zip(["CC", "MI_LOGT", "MI_T"], re.findall(r"(\S+) \((\S+)\)", line), strict=True):
        for column, theirs in zip([measure, f"{measure}_mcse"], pair, strict=True):
            verdicts.append(abs(summary[column][method] - float(theirs)) <= 0.00005)
            if not verdicts[-1]:
                print(f"{method}: {column} is {summary[column][method]}, rsimsum has {theirs}")
print(f"{sum(verdicts)} of {len(verdicts)} figures agree with rsimsum")
sys.exit(not all(verdicts))
