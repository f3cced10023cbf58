"""The columns of the tables: the paper's five rivals, two modern ones, and IMTL."""

import functools
import os

import imtl_jax as imtl
from experiments.baselines.cnn import CNN
from experiments.baselines.hocpd import HOCPD, StackedIMTL
from experiments.baselines.mpca import MPCA
from experiments.baselines.printed import PrintedIMTL
from experiments.baselines.probe import Dinov2Probe
from experiments.baselines.tensor_regression import TensorRegression
from experiments.baselines.vpl import VPL
from experiments.harness.scoring import classifier

CACHE_VARIABLE = "IMTL_DINOV2_CACHE"  # Names a folder that keeps embeddings between runs.

_layered = functools.partial(classifier, layered=True)

ALL = (
    classifier("vpl", "VPL", lambda seed: VPL()),
    classifier("tr", "TR", lambda seed: TensorRegression()),
    classifier("mpca", "MPCA", lambda seed: MPCA()),
    classifier("hocpd", "HOCPD", lambda seed: HOCPD(random_state=seed)),
    classifier("cnn", "CNN", lambda seed: CNN(random_state=seed)),
    classifier("summary", "Pixel summary", lambda seed: imtl.PixelSummaryClassifier()),
    classifier(
        "dinov2", "DINOv2 probe", lambda seed: Dinov2Probe(os.environ.get(CACHE_VARIABLE) or None)
    ),
    _layered("imtl_stacked", "IMTL (stacked)", lambda seed: StackedIMTL(random_state=seed)),
    _layered("imtl_printed", "IMTL (as printed)", lambda seed: PrintedIMTL(random_state=seed)),
    _layered(
        "imtl_paper",
        "IMTL (paper features)",
        lambda seed: imtl.IMTLClassifier(features="paper", random_state=seed),
    ),
    _layered("imtl", "IMTL (default)", lambda seed: imtl.IMTLClassifier(random_state=seed)),
)
BY_NAME = {method.name: method for method in ALL}

TABLE = ("vpl", "tr", "mpca", "hocpd", "cnn", "summary", "imtl_paper", "imtl")
