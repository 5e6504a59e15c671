"""The unit of every speed ratio: Orekit, warmed up, propagating one satellite for 30 h with its 6x6 matrix.

Gravity 150x150, Sun and Moon, Cartesian, Dormand-Prince 8(5,3) held at 30 s.
After one run to warm up, it answers each line of input with the seconds of another. `speed.py` asks it.
Needs Java and the `benchmark` extra.
"""

import sys
import time
from importlib import resources
from pathlib import Path

import jpype
import orekit_jpype

EPOCH = "2008-07-03T00:00:00"
STATE_GCRS = (4_395_000.0, 5_238_000.0, 0.0, -102.0, 85.6, 7_637.0)
HOURS = 30


def propagate() -> float:
    orekit, hipparchus = jpype.JPackage("org.orekit"), jpype.JPackage("org.hipparchus")
    frames, bodies, gravity = (
        orekit.frames.FramesFactory,
        orekit.bodies.CelestialBodyFactory,
        orekit.forces.gravity,
    )
    vector = hipparchus.geometry.euclidean.threed.Vector3D
    epoch = orekit.time.AbsoluteDate(EPOCH, orekit.time.TimeScalesFactory.getGPS())
    field = gravity.potential.GravityFieldFactory.getConstantNormalizedProvider(150, 150, epoch)
    motion = orekit.utils.PVCoordinates(vector(*STATE_GCRS[:3]), vector(*STATE_GCRS[3:]))
    orbit = orekit.orbits.CartesianOrbit(motion, frames.getGCRF(), epoch, field.getMu())

    # Tolerances this loose keep every step at its largest.
    integrator = hipparchus.ode.nonstiff.DormandPrince853Integrator(30.0, 30.0, 1e3, 1e3)
    propagator = orekit.propagation.numerical.NumericalPropagator(integrator)
    propagator.setOrbitType(orekit.orbits.OrbitType.CARTESIAN)
    itrf = frames.getITRF(orekit.utils.IERSConventions.IERS_2010, True)
    propagator.addForceModel(gravity.HolmesFeatherstoneAttractionModel(itrf, field))
    for body in (bodies.getSun(), bodies.getMoon()):
        propagator.addForceModel(gravity.ThirdBodyAttraction(body))
    propagator.setInitialState(orekit.propagation.SpacecraftState(orbit))
    harvester = propagator.setupMatricesComputation("transition", None, None)

    began = time.perf_counter()
    harvester.getStateTransitionMatrix(propagator.propagate(epoch.shiftedBy(HOURS * 3600.0)))
    return time.perf_counter() - began


if __name__ == "__main__":
    orekit_jpype.initVM()
    data = jpype.JPackage("org.orekit").data
    folder = jpype.JClass("java.io.File")(str(Path(str(resources.files("nstk_data"))) / "orekit-data"))
    data.DataContext.getDefault().getDataProvidersManager().addProvider(data.DirectoryCrawler(folder))
    propagate()
    for _ in sys.stdin:
        print(propagate(), flush=True)
