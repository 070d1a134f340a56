"""What each public call runs: fits, comparisons, criterion curves and selections."""
