"""Reference problems, with answers and peers that are independent of torchmeso."""
