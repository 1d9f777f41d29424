"""The experiments of Shao, Zhai, Wu and Guan's paper, and two that it leaves out."""
