# @package _global_
# This machine's GPUs, or else its CPU cores.
jobs: 1
