"""From a cell and its random streams to the data sets that estimators see."""
