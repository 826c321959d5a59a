from .. import _simulation

__all__ = ["getDeviceCount", "getDeviceProperties"]

getDeviceCount = _simulation.recorded(  # noqa: N816 (CUDA's name)
    "cuda.runtime.getDeviceCount", lambda: _simulation.DEVICES
)
getDeviceProperties = _simulation.recorded(  # noqa: N816
    "cuda.runtime.getDeviceProperties", lambda device: {"name": b"a simulation on the CPU"}
)
