"""What measuring and the report add to a batch, and how the report does with many fields.

python experiments/assays/speed.py batch DATA/dsb2018/test/images [OPTIONS OF segment]
python experiments/assays/speed.py report 5000      # needs playwright and Chromium
"""
