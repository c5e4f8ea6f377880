"""The specification tests of linear GMM, its instruments' strength, and its bias."""
