"""What an entry says of two vectors: a change to each before the product, and to the sum after."""

from .correlation import Correlation
from .cosine import Cosine
from .covariance import Covariance
from .dice import Dice
from .dot import Dot
from .euclidean import Euclidean
from .jaccard import Jaccard
from .metric import Metric
from .spearman import Spearman

DOT = Dot()

METRICS: dict[str, Metric] = {
    metric.name: metric
    for metric in (
        *(DOT, Cosine(), Jaccard(), Dice()),
        *(Covariance(), Correlation(), Spearman(), Euclidean()),
    )
}
METRICS["tanimoto"] = METRICS["jaccard"]
