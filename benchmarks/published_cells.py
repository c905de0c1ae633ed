"""Single-particle cells from published parameters."""

import os

import numpy as np

import cells

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"


def tabled(potential, low, high, within_v=2e-4):
    """The fewest points of a fine grid that follow a curve within `within_v`, with any rise flattened out."""
    grid = np.unique(np.linspace(low, high, 10_001).round(4))
    values = np.minimum.accumulate(potential(grid))
    kept = [0, len(grid) - 1]
    while (miss_v := np.abs(np.interp(grid, grid[kept], values[kept]) - values)).max() > within_v:
        kept = sorted([*kept, int(miss_v.argmax())])
    return {"stoichiometry": grid[kept].tolist(), "values": values[kept].round(5).tolist()}


def smith_negative_v(x):
    return (
        8.00229 + 5.0647 * x - 12.578 * x**0.5 - 8.6322e-4 / x + 2.1765e-5 * x**1.5
        - 0.46016 * np.exp(15 * (0.06 - x)) - 0.55364 * np.exp(-2.4326 * (x - 0.92))
    )  # fmt: skip


def smith_positive_v(y):
    powers = [85.681, -357.70, 613.89, -555.65, 281.06, -76.648, 13.1983]
    return np.polyval(powers, y) - 0.30987 * np.exp(5.657 * y**115)


def electrode(*values):
    keys = "thickness_m radius_m active_fraction max_concentration_mol_per_m3 full_stoichiometry diffusivity_m2_per_s"
    return dict(zip([*keys.split(), "rate_constant", "potential_v"], values, strict=True))


def hev():
    return cells.Cell.parse(
        {
            "name": "hev-spm",
            "description": "A 6 Ah hybrid-vehicle cell as a single-particle model",
            "credit": "Parameters of Smith, Rahn and Wang, as transcribed in Zuan Khalik's public parameter set",
            "capacity_ah": 6.02,
            "limits": {
                "min_voltage_v": 2.7,
                "max_voltage_v": 4.1,
                "charge_voltage_v": 3.892,
                "cut_off_voltage_v": 3.42,
                "max_discharge_a": 120,
                "max_charge_a": 60,
                "min_temperature_c": -20,
                "max_temperature_c": 60,
                "min_charge_temperature_c": 0,
            },
            "spm": {
                "area_m2": 1.0452,
                "resistance_ohm": round(20e-4 / 1.0452, 7),
                "electrolyte_mol_per_m3": 1200,
                "negative": electrode(
                    50e-6, 1e-6, 0.58, 16100, 0.676, 2e-16, 1.38e-4, tabled(smith_negative_v, 0.03, 0.9)
                ),
                "positive": electrode(
                    36.4e-6, 1e-6, 0.5, 23900, 0.442, 3.7e-16, 0.64e-4, tabled(smith_positive_v, 0.3, 0.98)
                ),
                "p2d": {
                    "separator_thickness_m": 25.4e-6,
                    "porosity": [0.332, 0.5, 0.33],
                    "solid_conductivity_s_per_m": [100, 10],
                    "electrolyte_conductivity_s_per_m": 5.7,
                    "electrolyte_diffusivity_m2_per_s": 2.6e-10,
                    "transference_number": 0.363,
                },
            },
            "model_error": {"voltage_v": 0.005},
        }
    )


def prada():
    """The A123 26650 of Prada and others (2012), with the figures and the LFP curve of PyBaMM's Prada2013.

    That set's negative curve is of graphite with silicon, which this cell lacks, so it gets that of Ecker2015.
    """
    import pybamm

    given = pybamm.ParameterValues("Prada2013")
    given["Negative electrode OCP [V]"] = pybamm.ParameterValues("Ecker2015")["Negative electrode OCP [V]"]

    def side(name, rate_constant, activation_j_per_mol, low, high):
        most = given[f"Maximum concentration in {name.lower()} electrode [mol.m-3]"]
        values = electrode(
            given[f"{name} electrode thickness [m]"],
            given[f"{name} particle radius [m]"],
            given[f"{name} electrode active material volume fraction"],
            most,
            given[f"Initial concentration in {name.lower()} electrode [mol.m-3]"] / most,
            given[f"{name} particle diffusivity [m2.s-1]"],
            rate_constant,
            tabled(given[f"{name} electrode OCP [V]"], low, high),
        )
        return {**values, "activation_energy_j_per_mol": activation_j_per_mol}

    layers = ("Negative electrode", "Separator", "Positive electrode")
    return cells.Cell.parse(
        {
            "name": "prada",
            "capacity_ah": 2.3,
            "limits": cells.load("lfp-26650").limits,
            "spm": {
                "area_m2": 0.18,
                "resistance_ohm": 0.005,
                "electrolyte_mol_per_m3": 1200,
                "negative": side("Negative", 6.48e-7, 35000, 0, 1),
                "positive": side("Positive", 6e-7, 39570, 0, 1),
                "p2d": {
                    "separator_thickness_m": given["Separator thickness [m]"],
                    "porosity": [given[f"{layer} porosity"] for layer in layers],
                    "solid_conductivity_s_per_m": [given[f"{layer} conductivity [S.m-1]"] for layer in layers[::2]],
                    "electrolyte_conductivity_s_per_m": round(given["Electrolyte conductivity [S.m-1]"](1200, 298), 2),
                    "electrolyte_diffusivity_m2_per_s": given["Electrolyte diffusivity [m2.s-1]"],
                    "transference_number": given["Cation transference number"],
                },
            },
        }
    )
