"""The workloads. Each module has `generate(scale)`, which gives a dict of NumPy and SciPy data."""

from benchmarks.workloads import batch, layer, nnls, rates, smooth, svm, torsion, traffic

WORKLOADS = {
    "batch": (batch.WORKLOAD,),
    "layer": (layer.WORKLOAD,),
    "nnls": (nnls.workload(0.0), nnls.workload(0.9)),
    "svm": (svm.WORKLOAD,),
    "torsion": (torsion.WORKLOAD,),
    "smooth": (smooth.WORKLOAD,),
    "traffic": (traffic.WORKLOAD,),
    "rates": (rates.WORKLOAD,),
}
