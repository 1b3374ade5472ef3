"""Face recognition by the nearest neighbour among the leading singular tensors."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from einop._applications.common.estimator import Estimator
from einop._intake.record import Record
from einop._intake.tensors import as_record
from einop._labels.matching import as_index
from einop._labels.modes import Modes, Names
from einop._plots import figures
from einop._run.options import checked_count
from einop._solvers.svd.entry import svd
from einop._storage import netcdf
from einop._support import memory
from einop._support.arrays import Array, working_dtype
from einop._support.public import public

_METHODS = "auto", "lanczos", "ritz", "exact"
_FITTED = "components_", "mean_", "features_", "labels_"
_IMAGES_AT_ONCE = 256


@public
class FaceRecognizer(Estimator):
    """Names a face after the training face that is nearest in a few singular tensors.

    Parameters
    ----------
    n_components : int
        The number of singular tensors that the centred faces are projected on.
    method : {"auto", "lanczos", "ritz", "exact"}, default "auto"
        As in `svd`. Every method runs until it converges, so all predict alike.
    channels : {"cols", "rows"}, default "cols"
        Whether colour is a column mode or a row mode. With ``"cols"``, as in the paper, the
        singular tensors are grey, and a face has k features for each channel. With ``"rows"``, they
        are in colour, and a face has k features in all, which identifies fewer faces at small k.

    Attributes
    ----------
    components_ : ndarray
        The singular tensors, of shape ``(k, height, width)``, and ``channel`` if that is a row.
    mean_ : ndarray
        The mean face.
    features_, labels_ : ndarray
        The projection and the label of each training face.
    classes_ : ndarray
        The distinct labels, sorted.

    Examples
    --------
    >>> people = np.random.default_rng(0).random((3, 20, 20, 3))
    >>> recognizer = einop.FaceRecognizer(4).fit(people, ["a", "b", "c"])
    >>> recognizer.predict(people[::-1] + 0.01).tolist()
    ['c', 'b', 'a']
    """

    def __init__(
        self,
        n_components: int,
        *,
        method: Literal["auto", "lanczos", "ritz", "exact"] = "auto",
        channels: Literal["cols", "rows"] = "cols",
    ) -> None:
        self.n_components, self.method, self.channels = n_components, method, channels

    def fit(self, images: Any, labels: ArrayLike) -> Self:
        """Learn from `images` of shape ``(n, height, width[, channel])``, with a label each."""
        if self.method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, not {self.method!r}")
        if self.channels not in ("cols", "rows"):
            raise ValueError(f'channels must be "cols" or "rows", not {self.channels!r}')
        record = _entered(images)
        axes = _upright_axes(record, ())
        faces = _pixels(record).transpose(axes)
        if faces.ndim not in (3, 4) or not faces.size:
            raise ValueError(
                f"images must have shape (n, height, width) or (n, height, width, channel), "
                f"not {faces.shape}"
            )
        names = _one_each(labels, len(faces))
        dtype = working_dtype(faces.dtype)
        memory.require(faces.size * dtype.itemsize, "this set of faces", "resize the images")
        mean = faces.mean(axis=0, dtype=np.float64).astype(dtype)
        pixels = mean.shape[:2] if self.channels == "cols" else mean.shape
        columns = _centred_columns(faces, mean, len(pixels))
        k = checked_count(self.n_components, columns.shape, "n_components")

        basis = svd(columns, k, method=self.method).U
        self.components_ = np.ascontiguousarray(basis.T).reshape(k, *pixels)
        self.mean_, self.labels_, self._pixel_dtype = mean, names.copy(), faces.dtype
        image = record.modes(axes[1:])
        self._image_dims = image.dims or ()
        self._image_labels: Any = {
            dim: index.tolist()
            for dim in self._image_dims
            if (index := image.index(dim)) is not None
        }
        self.features_ = (columns.T @ basis).reshape(len(faces), -1)
        return self

    @property
    def classes_(self) -> Array:
        self._require_fitted()
        return np.unique(self.labels_)

    def _like_training(self, images: Any) -> Array:
        """The pixels, with their dims and their labels in the order of the fit's."""
        record = _entered(images)
        axes = _upright_axes(record, self._image_dims)
        faces = _pixels(record).transpose(axes)
        for dim, labels in (self._image_labels or {}).items():
            if record.dims and dim in record.dims:
                axis = record.dims.index(dim)
                order = Modes.parse({dim: as_index(labels)}, "").order_in(record.modes([axis]))
                faces = faces if order is None else faces.take(order, axes.index(axis))
        return faces

    def nearest(self, images: ArrayLike) -> tuple[Any, Any]:
        """The closest training face to each image, or to a single one.

        Returns
        -------
        index : ndarray of int
            Its position in the training set.
        distance : ndarray
            The Frobenius distance between the two projections.
        """
        from scipy.spatial.distance import cdist

        self._require_fitted()
        faces, shape = self._like_training(images), self.mean_.shape
        if shape not in (faces.shape, faces.shape[1:]):
            raise ValueError(
                f"the recognizer was fitted on images of shape {shape}, and these have shape "
                f"{faces.shape}; resize them, and match colour or grey"
            )
        stack = faces.reshape(-1, *shape)
        basis = self.components_.reshape(len(self.components_), -1).T
        index, distance = np.empty(len(stack), int), np.empty(len(stack))
        for first in range(0, len(stack), _IMAGES_AT_ONCE):
            some = slice(first, first + _IMAGES_AT_ONCE)
            columns = _centred_columns(stack[some], self.mean_, self.components_.ndim - 1)
            distances = cdist((columns.T @ basis).reshape(len(stack[some]), -1), self.features_)
            index[some], distance[some] = distances.argmin(axis=1), distances.min(axis=1)
        return (index[0], distance[0]) if faces.shape == shape else (index, distance)

    def predict(self, images: ArrayLike) -> Any:
        """The label of the closest training face to each image, or to a single one."""
        index, _ = self.nearest(images)
        return self.labels_[index]

    def score(self, images: ArrayLike, labels: ArrayLike) -> float:
        """The fraction of `images` that get their true label."""
        predicted = np.atleast_1d(self.predict(images))
        return float(np.mean(predicted == _one_each(labels, len(predicted))))

    def plot(self, image: ArrayLike, training_images: ArrayLike) -> Any:
        """A Matplotlib figure of `image` beside the closest training face and the mean face."""
        index, distance = self.nearest(image)
        face, gallery = self._like_training(image), self._like_training(training_images)
        if np.ndim(index) or len(gallery) != len(self.labels_):
            raise ValueError("plot takes one image, and then the images that were given to fit")
        closest = f"closest: {self.labels_[index]}, at {distance:.4g}"
        return figures.images([("test", face), (closest, gallery[index]), ("mean", self.mean_)])

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags

        return Tags(
            estimator_type="classifier",
            target_tags=TargetTags(required=True),
            classifier_tags=ClassifierTags(),
            input_tags=InputTags(two_d_array=False, three_d_array=True),
        )

    def _contents(self) -> netcdf.Contents:
        arrays = {name.rstrip("_"): getattr(self, name) for name in _FITTED}
        facts = {
            "parameters": self.get_params(),
            "pixel_dtype": self._pixel_dtype.name,
            "image_dims": self._image_dims,
            "image_labels": self._image_labels,
        }
        return netcdf.Contents("recognizer", arrays, facts)

    @classmethod
    def _from_contents(cls, contents: netcdf.Contents) -> Self:
        model = cls(**contents.facts["parameters"])
        vars(model).update({name: contents.arrays[name.rstrip("_")] for name in _FITTED})
        model._pixel_dtype = np.dtype(contents.facts["pixel_dtype"])
        model._image_dims = contents.facts["image_dims"]
        model._image_labels = contents.facts.get("image_labels")
        return model


def _entered(images: Any) -> Record:
    if isinstance(images, list | tuple):
        images = [as_record(image) for image in images]
        if len(shapes := {tuple(sorted(image.shape)) for image in images}) > 1:
            raise ValueError(f"the images have {len(shapes)} different shapes; resize them to one")
    return as_record(images)


def _upright_axes(record: Record, fitted_dims: Names) -> list[int]:
    """Those of one image last, in their fitted or else their usual order if they have names."""
    axes, names = list(range(len(record.shape))), record.dims or ()
    for dims in fitted_dims, ("height", "width", "channel"), ("height", "width"):
        if dims and set(dims) <= set(names):
            last = [names.index(dim) for dim in dims]
            return [axis for axis in axes if axis not in last] + last
    return axes


def _pixels(record: Record) -> Array:
    faces = record.values("images")
    if working_dtype(faces.dtype).kind == "c" or not np.isfinite(faces).all():
        raise ValueError("the images have NaN, infinite or complex entries; pixels must be real")
    return faces


def _one_each(labels: ArrayLike, count: int) -> Array:
    names = np.atleast_1d(labels)
    if names.shape != (count,):
        raise ValueError(f"there are {count} images, but labels has shape {names.shape}")
    return names


def _centred_columns(faces: Array, mean: Array, pixel_ndim: int) -> Array:
    """A column for each face less the mean, or for each of its channels."""
    if pixel_ndim < mean.ndim:
        faces, mean = np.moveaxis(faces, -1, 1), np.moveaxis(mean, -1, 0)
    centred = np.subtract(faces, mean, dtype=mean.dtype, order="C")
    return centred.reshape(-1, int(np.prod(mean.shape[-pixel_ndim:]))).T
