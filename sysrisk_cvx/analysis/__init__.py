"""Questions about a measure beyond one solve."""
