"""The paper's two face recognition tests, on a folder of your own.

Test 1 holds out five images of each person, and Test 2 three. Each rate is a mean over random
splits, and each time the median for fitting and then naming every test image.
"""

import argparse
import statistics
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import einop

METHODS = "exact", "ritz", "lanczos", "auto"


def held_out(labels: np.ndarray, count: int, seed: int) -> np.ndarray:
    rng, is_test = np.random.default_rng(seed), np.zeros(len(labels), bool)
    for person in np.unique(labels):
        own = np.flatnonzero(labels == person)
        is_test[rng.choice(own, min(count, len(own) - 1), replace=False)] = True
    return is_test


def trial(
    model: einop.FaceRecognizer, images: np.ndarray, labels: np.ndarray, is_test: np.ndarray
) -> tuple[np.ndarray, float]:
    began = time.perf_counter()
    predicted = model.fit(images[~is_test], labels[~is_test]).predict(images[is_test])
    return predicted, time.perf_counter() - began


def rates(
    images: np.ndarray, labels: np.ndarray, splits: list[np.ndarray], ranks: list[int]
) -> list[float]:
    """Print a row for each rank, and return the rates by "ritz"."""
    print(f"{'k':>4}{'rate':>8}{'as exact':>10}", *(f"{method + ' s':>10}" for method in METHODS))
    found = []
    for k in ranks:
        predicted, seconds = {}, {}
        for method in METHODS:
            model = einop.FaceRecognizer(k, method=method)
            names, times = zip(*(trial(model, images, labels, s) for s in splits), strict=True)
            predicted[method], seconds[method] = np.array(names), statistics.median(times)
        found.append(np.mean(predicted["ritz"] == [labels[is_test] for is_test in splits]))
        agreement = min(np.mean(own == predicted["exact"]) for own in predicted.values())
        print(f"{k:4}{found[-1]:8.1%}{agreement:10.1%}", *(f"{s:10.2f}" for s in seconds.values()))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a subfolder a person, or names like s01_02.jpg")
    parser.add_argument("--size", type=int, nargs=2, default=(50, 50), metavar=("HEIGHT", "WIDTH"))
    parser.add_argument("--ranks", type=int, nargs="+", default=[5, 10, 20, 40])
    parser.add_argument("--splits", type=int, default=5)
    parser.add_argument("--pictures", type=Path, default=Path(), help="the folder to draw in")
    args = parser.parse_args()

    gallery = einop.read_images(args.folder, args.size)
    images, labels = gallery.values, gallery.label.values
    if len(set(labels)) in (1, len(labels)):
        parser.error("the folder needs several people, and several images of each")
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    for test, count in ("Test 1", 5), ("Test 2", 3):
        splits = [held_out(labels, count, seed) for seed in range(args.splits)]
        print(f"\n{test}: {(~splits[0]).sum()} training and {splits[0].sum()} test images")
        axes.plot(args.ranks, rates(images, labels, splits, args.ranks), "o-", label=test)
    axes.set(xlabel="k", ylabel="identification rate")
    axes.legend()
    figure.savefig(args.pictures / "faces-rates.png")

    is_test = splits[0]
    model = einop.FaceRecognizer(args.ranks[-1]).fit(images[~is_test], labels[~is_test])
    model.plot(images[is_test][0], images[~is_test]).savefig(args.pictures / "faces-match.png")
    print(f"\nsaved faces-rates.png and faces-match.png in {args.pictures}")


if __name__ == "__main__":
    main()
