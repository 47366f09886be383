"""An emergency department in which a patient keeps a bed while waiting for a doctor. In minutes."""

import jax

import jaxregen as rg
from jaxregen.laws import Bernoulli, Exponential, LogNormal
from jaxregen.processes import Arrivals, Chance, Hold, Resource, Set, System, Use


class Department(System):
    triage: float = 5.0
    exam: float = 20.0
    scan: float = 25.0

    def resources(self):
        return {"nurse": Resource(1), "bed": Resource(8), "doctor": Resource(3), "ct": Resource(1)}

    def flows(self):
        def lasting(mean):
            return LogNormal(jax.numpy.log(mean) - 0.125, 0.5)

        scan = [Use("ct", lasting(self.scan)), Use("doctor", lasting(8.0))]
        care = [Use("doctor", lasting(self.exam)), Chance(0.25, scan)]
        bed = Hold("bed", care, name="bed", priority=lambda patient, _: patient.minor)
        steps = [Use("nurse", lasting(self.triage)), Set(minor=Bernoulli(0.8)), bed]
        return {"patient": Arrivals(Exponential(0.1), steps)}


if __name__ == "__main__":
    options = {"key": jax.random.key(0), "measures": "sojourn/patient", "steps": 4e7}
    print(result := rg.steady_state(Department(), **options))
    slope = result["sojourn/patient"].grad
    gains = {"triage": slope.triage * 0.5, "exam": slope.exam * 2, "scan": slope.scan * 2.5}
    best = max(gains, key=gains.get)
    print(f"Shorten the {best}: 10% less there takes {gains[best]:.1f} minutes off each stay.")
