"""Read results: tables, plots and the comparison with the paper."""
