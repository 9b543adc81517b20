"""CPU time of `read_scenarios` on a synthetic table of 200,000 × 30, in each format."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from sysrisk_cvx import read_scenarios


def main() -> None:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 30))).add_prefix("bank ")
    text = frame.to_csv(float_format="%.6f")
    writers = {
        "npy": lambda file: np.save(file, frame),
        "Parquet": frame.to_parquet,
        "plain CSV": lambda file: file.write(text.encode()),
        "CSV with a footnote": lambda file: file.write(f"{text}\nSource: synthetic\n".encode()),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, write in writers.items():
            path = Path(folder, name)
            with path.open("wb") as file:
                write(file)
            start = time.process_time()
            shape = read_scenarios(path).shape
            print(f"| {name} | {time.process_time() - start:.2f} |")
            assert shape == frame.shape


if __name__ == "__main__":
    main()
