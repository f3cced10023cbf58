"""Adds a feature of one's own to the descriptors, and draws the evidence for one subject."""

import jax

import imtl_jax as imtl


def bright_specks(images: jax.Array, layers: imtl.Layers) -> jax.Array:
    """How much of each modality stands well above what its layers explain: `(n, M)`."""
    residual = images - imtl.reconstruct(layers)
    z = residual / (residual.std(axis=(2, 3), keepdims=True) + 1e-6)
    return jax.nn.softplus(4 * (z - 3)).mean(axis=(2, 3))


images, labels, _ = imtl.simulate(seed=0, subjects=64, size=24)
model = imtl.IMTLClassifier(features=["descriptors", bright_specks]).fit(images[:32], labels[:32])
accuracy = model.score(images[32:], labels[32:])
print(f"accuracy {accuracy:.2f}, with {model.get_feature_names_out()[-1]} among the features")

imtl.plots.subject(model, images[32:][labels[32:] == 1][0]).savefig("evidence.png")
