"""The model written plainly in NumPy, as a reference that shares no code with the package."""

import functools

import numpy as np

import imtl_jax as imtl


def outer(vectors):
    return functools.reduce(np.multiply.outer, [np.asarray(v, float) for v in vectors])


def basis_images(layers):
    """(M, R, p_1, ..., p_D)"""
    modalities, _, rank = layers.bases[0].shape
    bases = [np.asarray(b) for b in layers.bases]
    return np.array(
        [[outer([b[m, :, r] for b in bases]) for r in range(rank)] for m in range(modalities)]
    )


def individual_images(layers):
    return np.array([outer(row) for row in zip(*map(np.asarray, layers.individual), strict=True)])


def reconstruct(layers):
    shared = np.einsum("nr,mr...->nm...", np.asarray(layers.weights, float), basis_images(layers))
    return shared + individual_images(layers)[:, None]


def overlaps(layers):
    """<B/‖B‖, S>, (N, M, R)"""
    shared, own = basis_images(layers), individual_images(layers)
    shared = shared.reshape(*shared.shape[:2], -1)
    shared = shared / np.maximum(np.linalg.norm(shared, axis=-1, keepdims=True), 1e-300)
    return np.einsum("mrp,np->nmr", shared, own.reshape(len(own), -1))


def residuals(layers, images, penalty=1.0, observed=None):
    """A vector whose squares sum to the objective."""
    seen = np.ones(images.shape, bool)
    if observed is not None:
        seen &= observed.reshape(observed.shape + (1,) * (images.ndim - observed.ndim))
    present = seen.reshape(*images.shape[:2], -1).any(-1)
    error = (np.asarray(images, float) - reconstruct(layers))[seen]
    return np.concatenate([error, np.sqrt(penalty) * overlaps(layers)[present].ravel()])


def objective(*args, **options):
    return np.sum(residuals(*args, **options) ** 2)


def relative_error(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)


def random_layers(seed, shape, rank):
    rng = np.random.default_rng(seed)
    subjects, modalities, *sizes = shape
    return imtl.Layers(
        rng.normal(size=(subjects, rank)),
        tuple(rng.normal(size=(modalities, p, rank)) for p in sizes),
        tuple(rng.normal(size=(subjects, p)) for p in sizes),
    )


def planted(seed, shape, rank, noise=0.0, dtype=np.float32):
    """Well-separated layers that meet the orthogonality constraint, and their images."""
    rng = np.random.default_rng(seed)
    layers = random_layers(seed + 1000, shape, rank)
    frame = np.linalg.qr(rng.normal(size=(shape[2], shape[2])))[0]
    first = frame[:, :rank] @ (3 * np.eye(rank) + rng.normal(size=(shape[1], rank, rank)) / 2)
    own = rng.normal(size=(shape[0], shape[2] - rank)) @ frame[:, rank:].T / 2
    layers = imtl.Layers(
        layers.weights * 1.7 ** -np.arange(rank),
        (first, *layers.bases[1:]),
        (own, *layers.individual[1:]),
    )
    return layers, (reconstruct(layers) + noise * rng.normal(size=shape)).astype(dtype)


def spotted(seed, count=32, classes=2):
    """Tiny images (N, 2, 12, 12) whose class sets how many spots they have."""
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % classes
    background = outer([np.linspace(1, 2, 12), np.cos(np.arange(12))])
    images = rng.normal(size=(count, 2, 1, 1)) * background + rng.normal(0, 0.1, (count, 2, 12, 12))
    for image, label in zip(images, labels, strict=True):
        image[:, *np.divmod(rng.choice(144, 4 * label**2, replace=False), 12)] += 2
    return images.astype(np.float32), labels
