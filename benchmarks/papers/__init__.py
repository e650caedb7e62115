"""The experiments of Hartley et al. (2020) and Li et al. (2022), for docs/papers.md."""
