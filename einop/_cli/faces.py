"""`einop faces`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np

from einop._applications.loading import load
from einop._applications.recognition.model import FaceRecognizer
from einop._cli import options, outputs
from einop._cli.messages import note
from einop._cli.reports import Report
from einop._readers.images import read_images, stack_images
from einop._support.arrays import Array, whole_number

SUMMARY = "Recognise faces, and measure how well."
EXAMPLE = "people/ -k 20 --size 50x50 --identify visitor.jpg"


def add_options(command: ArgumentParser) -> None:
    add = command.add_argument
    add(
        "input",
        type=Path,
        help="a folder with a subfolder a person, or names like s01_02.jpg; or a saved recognizer",
    )
    add(
        "-k", "--components", dest="k", type=int, help="the singular tensors to learn from a folder"
    )
    add(
        "--size",
        type=options.size,
        metavar="HxW",
        help="resize the images (default: their median size)",
    )
    add(
        "--method",
        choices=("auto", "lanczos", "ritz", "exact"),
        default="auto",
        help="default: auto",
    )
    add(
        "--test",
        type=int,
        metavar="N",
        help="hold out N images a person, and report the share identified "
        "(default: a third of them, or none with --identify or --output)",
    )
    add("--seed", type=int, default=0, help="for the choice of those images (default: 0)")
    add("--identify", type=Path, nargs="+", default=[], metavar="IMAGE", help="faces to name")
    options.add_output(command, "save the recognizer as NetCDF")
    options.add_plot(command, "a face beside its closest and the mean")


def run(args: Namespace) -> Report:
    outputs.check(args, [args.input], args.identify)
    note(args, f"reading {args.input}")
    if args.input.is_file():
        return _faces_by_saved_model(args)
    if args.k is None:
        raise ValueError("give -k, the number of singular tensors to learn from the folder")
    gallery = read_images(args.input, args.size)
    images, labels = gallery.values, gallery.label.values
    if len(set(labels)) < 2:
        raise ValueError(f"{args.input} holds one person; give each a subfolder, or a name prefix")
    visitors = stack_images(args.identify, images.shape[1:], images.dtype)
    count = 0 if args.test is None and (args.identify or args.output) else args.test
    is_test = _held_out(labels, count, args.seed)
    training, unseen = images[~is_test], np.concatenate([visitors, images[is_test]])
    if args.plot and not len(unseen):
        raise ValueError("--plot needs a face to show; give --identify or --test")

    note(args, "solving")
    model = FaceRecognizer(args.k, method=args.method).fit(training, labels[~is_test])
    files = gallery.file.values[~is_test]
    rate = model.score(images[is_test], labels[is_test]) if is_test.any() else None
    source = f"the images in {args.input.absolute().name}"
    facts = {
        "people": len(set(labels)),
        "training_images": len(training),
        "test_images": int(is_test.sum()),
        "k": args.k,
        "identification_rate": rate,
        "identified": _identified(args, model, visitors, files) or None,
        **outputs.written(args, model, source, lambda: model.plot(unseen[0], training)),
    }
    return Report(facts)


def _faces_by_saved_model(args: Namespace) -> Report:
    model = load(args.input)
    if not isinstance(model, FaceRecognizer):
        raise ValueError(f"{args.input} is a saved {type(model).__name__}, not a recognizer")
    if not args.identify or any((args.k, args.size, args.test, args.output, args.plot)):
        raise ValueError("a saved recognizer takes --identify alone; other options need a folder")
    if model._pixel_dtype not in (np.uint8, np.uint16):
        raise ValueError(
            f"{args.input} learnt from {model._pixel_dtype} pixels, whose scale is unknown; "
            "use it from Python, or fit it on 8-bit or 16-bit images"
        )
    visitors = stack_images(args.identify, model.mean_.shape, model._pixel_dtype)
    return Report({"identified": _identified(args, model, visitors)})


def _identified(
    args: Namespace, model: FaceRecognizer, visitors: Array, files: Array | None = None
) -> list[dict[str, Any]]:
    return [
        {
            "image": str(path),
            "label": str(model.labels_[at]),
            "closest": int(at) if files is None else str(files[at]),
            "distance": float(distance),
        }
        for path, at, distance in zip(args.identify, *model.nearest(visitors), strict=True)
    ]


def _held_out(labels: Array, count: int | None, seed: int) -> Array:
    """Which images are for testing: `count` of each person's, or else a third."""
    rng, is_test = np.random.default_rng(seed), np.zeros(len(labels), bool)
    for person in np.unique(labels):
        own = np.flatnonzero(labels == person)
        taken = (len(own) + 1) // 3 if count is None else whole_number(count, "--test", least=0)
        if taken >= len(own):
            raise ValueError(f"--test {taken} leaves none of {person}'s {len(own)} to train on")
        is_test[rng.choice(own, taken, replace=False)] = True
    if count is None and not is_test.any():
        raise ValueError("no person has two images; give each a subfolder, or a name like s01_02")
    return is_test
