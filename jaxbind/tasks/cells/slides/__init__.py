"""Segment an image that is larger than memory: blocks for the one pipeline, and a merge.

sample -> blocks -> mosaic -> measuring -> rows -> drawing, in turn by `segment`
"""
