"""The parts that a task is put together from, and the registry that finds them by name."""

from cfenv.parts.base import Part as Part
from cfenv.parts.registry import PartName as PartName
from cfenv.parts.registry import adopt as adopt
from cfenv.parts.registry import find as find
from cfenv.parts.registry import hold as hold
from cfenv.parts.registry import named as named
from cfenv.parts.registry import names as names
from cfenv.parts.registry import register as register
from cfenv.parts.registry import register_module as register_module
from cfenv.parts.registry import stored as stored
