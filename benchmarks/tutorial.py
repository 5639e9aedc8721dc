"""Redraw the tutorial's figure from its own code. Usage: python -m benchmarks.tutorial"""

import re

import matplotlib.pyplot as plt

from benchmarks import DOCS, IMAGES

if __name__ == "__main__":
    page = (DOCS / "tutorial.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    plt.savefig(IMAGES / "tutorial.png", dpi=90)
