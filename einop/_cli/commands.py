"""Each command reads, calls the library, writes, and returns its report."""

import sys
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from einop._applications import compression
from einop._applications.compressed import Compressed
from einop._applications.loading import load
from einop._applications.pca import PCA
from einop._applications.recognition import FaceRecognizer
from einop._cli import writers
from einop._readers.files import read
from einop._readers.images import read_images, stack_images
from einop._readers.video import Video
from einop._solve import svd as solver
from einop._support.arrays import Array, is_dataarray, whole_number

Report = dict[str, Any]


def svd(args: Namespace) -> Report:
    """Find the largest or smallest singular triplets."""
    source, rows, cols = _with_split(_read(args), args)
    _note(args, "solving")
    options = {name: getattr(args, name) for name in ("which", "method", "tol", "error")}
    result = solver.svd(
        source,
        args.k,
        rows=rows,
        cols=cols,
        checkpoint=args.checkpoint,
        progress=args.progress,
        **options,
    )
    return {
        "row_shape": list(result.U.shape[:-1]),
        "col_shape": list(result.V.shape[:-1]),
        "k": len(result.s),
        "singular_values": _listed(result.s),
        "residuals": _listed(result.residuals),
        **{name: getattr(result, name) for name in ("converged", "method", "products", "passes")},
        **_written(args, result, result.plot),
    }


def pca(args: Namespace) -> Report:
    """Find principal components, or EOFs."""
    data, sample_dims = _read(args), args.sample_dims
    if isinstance(data, Video):
        if sample_dims not in (None, "time"):
            raise ValueError("a video's samples are its frames; leave out --sample-dims")
        data, sample_dims = data.source(None, 1)[0], 3
    if sample_dims is None:
        sample_dims = "time" if is_dataarray(data) and "time" in data.dims else 0
    weights = None if args.coslat is None else _latitude_weights(data, args.coslat)
    _note(args, "solving")
    model = PCA(
        args.k, sample_dims=sample_dims, center=args.center, scale=args.scale, weights=weights
    ).fit(data)
    return {
        "sample_dims": sample_dims,
        "feature_shape": list(model.mean_.shape),
        "k": model.n_components_,
        "singular_values": _listed(model.singular_values_),
        "explained_variance": _listed(model.explained_variance_),
        "explained_variance_ratio": _listed(model.explained_variance_ratio_),
        **_written(args, model, model.plot),
    }


def compress(args: Namespace) -> Report:
    """Store a video or a tensor at low rank."""
    source, rows, cols = _read(args), args.rows, args.cols
    if _is_image_set(source) and rows is None and cols is None:
        source, cols = source.transpose(..., "image"), "image"
    _note(args, "solving")
    small = compression.compress(source, args.k, error=args.error, rows=rows, cols=cols)
    return {**_described(small), **_written(args, small, small.plot)}


def decompress(args: Namespace) -> Report:
    """Decode a compressed file to a video, a picture or an array."""
    write = writers.for_decoded(args.output)
    writers.check_outputs(args)
    small = load(args.input)
    if not isinstance(small, Compressed):
        raise ValueError(f"{args.input} is a saved {type(small).__name__}, not a compressed tensor")
    _note(args, f"writing {args.output}")
    write(args.output, small, args.frame)
    return {**_described(small), "output": str(args.output)}


def faces(args: Namespace) -> Report:
    """Recognise faces, and measure how well."""
    writers.check_outputs(args)
    _note(args, f"reading {args.input}")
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

    _note(args, "solving")
    model = FaceRecognizer(args.k, method=args.method).fit(training, labels[~is_test])
    files = gallery.file.values[~is_test]
    rate = model.score(images[is_test], labels[is_test]) if is_test.any() else None
    return {
        "people": len(set(labels)),
        "training_images": len(training),
        "test_images": int(is_test.sum()),
        "k": args.k,
        "identification_rate": rate,
        "identified": _identified(args, model, visitors, files) or None,
        **_written(args, model, lambda: model.plot(unseen[0], training)),
    }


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
    return {"identified": _identified(args, model, visitors)}


def _identified(
    args: Namespace, model: FaceRecognizer, visitors: Array, files: Array | None = None
) -> list[Report]:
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


def _read(args: Namespace) -> Any:
    writers.check_outputs(args)
    _note(args, f"reading {args.input}")
    return read(args.input, args.variable, args.size)


def _with_split(source: Any, args: Namespace) -> tuple[Any, Any, Any]:
    """The user's split, or the one that the kind of input leaves no doubt about."""
    if isinstance(source, Video):
        return source.source(args.rows, args.cols)
    if args.rows is not None or args.cols is not None or len(source.shape) <= 2:
        return source, args.rows, args.cols
    if _is_image_set(source):
        return source, None, "image"
    long_axes = [axis for axis, size in enumerate(source.shape) if size > 1]
    if len(long_axes) == 2:
        return source, long_axes[0] + 1, None
    modes = dict(source.sizes) if is_dataarray(source) else source.shape
    raise ValueError(f"{args.input} has the modes {modes} and needs a split; give --rows or --cols")


def _is_image_set(source: Any) -> bool:
    return is_dataarray(source) and source.dims[:3] == ("image", "height", "width")


def _latitude_weights(data: Any, name: str) -> Any:
    coords = list(data.coords) if is_dataarray(data) else []
    if name not in coords:
        raise ValueError(f"--coslat {name} is not a coordinate of the data, which has {coords}")
    if data[name].dtype.kind not in "iuf" or abs(data[name]).max() > 90.001:
        raise ValueError(f"--coslat {name} is not a latitude: it must be degrees from -90 to 90")
    return np.sqrt(np.cos(np.deg2rad(data[name].astype(float))).clip(min=0))


def _described(small: Compressed) -> Report:
    return {
        "shape": list(small.shape),
        "dtype": small.dtype.name,
        "frame_rate": small.frame_rate and float(small.frame_rate),
        "k": small.k,
        "relative_error": small.relative_error,
        "ratio": small.ratio,
    }


def _written(args: Namespace, result: Any, draw: Callable[[], Any]) -> Report:
    if args.output:
        _note(args, f"writing {args.output}")
        result.save(args.output)
    if args.plot:
        writers.write_figure(args.plot, draw())
    return {name: str(path) for name in ("output", "plot") if (path := getattr(args, name))}


def _listed(values: Any) -> list[float | None]:
    """JSON has no infinity, which the square of a large value can be."""
    return [value if np.isfinite(value) else None for value in np.asarray(values, float).tolist()]


def _note(args: Namespace, stage: str) -> None:
    if args.progress:
        print(f"einop: {stage}", file=sys.stderr, flush=True)
