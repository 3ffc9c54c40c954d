"""What a person looks at: the summary, plots and the HTML report."""
