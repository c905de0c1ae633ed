"""The study of Farag, Attari, Gadsden and Habibi. They give no capacity and no OCV curve, so those are ours."""

from common import claim, simulated, table

import cells
import estimators

FILTERS = ("ekf", "svsf", "vbl-svsf")
NCA = cells.load("nca-18650")
LIMITS = {**NCA.limits.as_dict(), "max_discharge_a": 200, "max_charge_a": 200}


def one_state_cell(capacity_ah=30.0, resistance=1.0, hysteresis=1.0):
    """Their Table I, on the OCV curve of nca-18650."""
    circuit = {
        "ocv_v": NCA.circuit.ocv_v,
        "r0_ohm": 0.0022 * resistance,
        "r0_charge_ohm": 0.0018 * resistance,
        "hysteresis": {"voltage_v": 0.016 * hysteresis, "charge_voltage_v": 0.0105 * hysteresis, "rate": 0.1},
    }
    return cells.Cell.parse({"name": "farag", "capacity_ah": capacity_ah, "limits": LIMITS, "circuit": circuit})


def main():
    steps = ["Drive UDDS at 2C", "Rest for 11 min", "Drive UDDS at 2C"]
    time_s, current_a, voltage_v, soc = simulated(one_state_cell(), steps, 0.85, period_s=0.1)
    models = {"exact": one_state_cell(), "wrong": one_state_cell(capacity_ah=27.0, resistance=1.3, hysteresis=0.5)}
    tunings = {"paper's": {"preset": "farag"}, "default": {}}
    rows = []
    for tuning, keys in tunings.items():
        for model, cell in models.items():
            for guess in (0.85, 0.65):
                traces = [
                    estimators.create(n, cell, 1, guess, **keys).run(time_s, current_a, voltage_v) for n in FILTERS
                ]
                errors = [estimators.score(time_s, trace, soc)["rmse_pct"] for trace in traces]
                rows.append([tuning, model, "right" if guess == 0.85 else "20 points low", *errors])
    table("Two UDDS cycles at 100 ms with 11 min idle between: SOC RMSE", ["Tuning", "Model", "Start", *FILTERS], rows)
    for tuning, model, start, ekf, svsf, vbl in rows:
        claim(
            f"VBL-SVSF is best, then SVSF, then EKF ({tuning} tuning, {model} model, start {start})", vbl < svsf < ekf
        )


if __name__ == "__main__":
    main()
