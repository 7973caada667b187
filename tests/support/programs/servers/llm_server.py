"""The LLM stand-in as a process that can be killed. A line on stdin sets its fault."""

import json
import sys

from tests.support.llm.stand_in import Handler, StandIn
from tests.support.programs.reports import report


class Faulty(Handler):
    fault = None

    def stream(self, api, model):
        fault = self.fault
        report(met=fault)
        if fault == "503":
            self.respond(503, api.error)
        else:
            super().stream(api, "silent" if fault == "stall" else model)


report(message="listening", port=StandIn(Faulty, int(sys.argv[1])).port)
for line in sys.stdin:
    Faulty.fault = json.loads(line)["fault"]
    report(fault=Faulty.fault)
