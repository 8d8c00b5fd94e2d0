"""Figures and the HTML page, made from the files of a run or a study alone."""
