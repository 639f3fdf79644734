from invtap.forward.compiled import serial_blas
from invtap.inverse.problem import Kernel
from invtap.inverse.vi import InverseVI
from invtap.inverse.selection import fit_chosen
from invtap.model.counts import Observation
def sweep(observations, settings, **options):
    listed = [observations] if isinstance(observations, Observation) else observations
    with serial_blas():
        e = InverseVI(listed, **options)
        sols=[e.solve(Kernel(*setting)) for setting in settings]
        v=e.judge(max(sols,key=lambda s:s.kernel.degree))
        return [e.fit(s,v) for s in sols]
def estimate(observations, **o):
    listed = [observations] if isinstance(observations, Observation) else observations
    fam=o.pop('family',None)
    given={k:o.pop(k) for k in('degree','c','gamma') if k in o}
    with serial_blas():
        e = InverseVI(listed, **o)
        return fit_chosen(e,fam,given,None)
