"""The report: the document, its warnings, and how it reads in words and tables."""
