from cfenv.radio.network import Network
from cfenv.radio.scenario import Scenario
from cfenv.receivers import Problem, make_problem
