"""The six models written out again, sharing no code with the package.

The peers solve these and the scorer integrates them. Each takes states and controls as sequences
and returns the derivatives and the running cost, in plain arithmetic that suits NumPy, JAX and
CasADi. `drive` holds whatever depends on time alone.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Rates = tuple[list[Any], Any]


def okosun(drive: Any, x: Any, u: Any, p: Any) -> Rates:
    """SEIR-SEI with nets, treatment and spray."""
    (S_h, E_h, I_h, R_h, S_v, E_v, I_v), (nets, treatment, spray) = x, u
    contact = (1 - nets) * p.epsilon * p.phi / (1 if p.mass_action else S_h + E_h + I_h + R_h)
    new_h, new_v = p.beta * contact * I_v * S_h, p.lambda_ * contact * I_h * S_v
    cured, death = (p.b + p.tau * treatment) * I_h, p.mu_v + (1 - p.p) * spray
    effort = p.w_nets * nets**2 + p.w_treatment * treatment**2 + p.w_spray * spray**2
    return [
        p.Lambda_h + (1 - p.rho) * cured + p.kappa * R_h - new_h - p.mu_h * S_h,
        new_h - (p.alpha_1 + p.mu_h) * E_h,
        p.alpha_1 * E_h - cured - (p.psi + p.mu_h) * I_h,
        p.rho * cured - (p.kappa + p.mu_h) * R_h,
        *_sei(p.Lambda_v, new_v, p.alpha_2, death, S_v, E_v, I_v),
    ], (p.w_infected * I_h + effort) * drive[0]


def vaccine(drive: Any, x: Any, u: Any, p: Any) -> Rates:
    """SEIRV-SEI with a waning vaccine."""
    (S_h, V_h, E_h, I_h, R_h, S_v, E_v, I_v), (vaccination, treatment) = x, u
    contact = p.epsilon * p.phi / (S_h + V_h + E_h + I_h + R_h)
    force, jabs = p.beta * contact * I_v, p.nu * vaccination * S_h
    leak, cured = (1 - p.efficacy) * force * V_h, (p.b + p.tau * treatment) * I_h
    effort = p.w_vaccination * vaccination**2 + p.w_treatment * treatment**2
    return [
        p.Lambda_h + p.kappa * R_h + p.omega * V_h - jabs - (force + p.mu_h) * S_h,
        jabs - leak - (p.omega + p.mu_h) * V_h,
        force * S_h + leak - (p.alpha_1 + p.mu_h) * E_h,
        p.alpha_1 * E_h - cured - (p.psi + p.mu_h) * I_h,
        cured - (p.kappa + p.mu_h) * R_h,
        *_sei(p.Lambda_v, p.lambda_ * contact * I_h * S_v, p.alpha_2, p.mu_v, S_v, E_v, I_v),
    ], (p.w_infected * I_h + effort) * drive[0]


def sitrs(drive: Any, x: Any, u: Any, p: Any) -> Rates:
    """SITRS-SI with vaccination, nets, treatment and spray."""
    (S_h, I_h, T_h, R_h, S_v, I_v), (vaccination, nets, treatment, spray) = x, u
    contact = (1 - nets) * p.phi * p.omega / (S_h + I_h + T_h + R_h)
    new_h = p.beta_h * contact * I_v * S_h
    new_v = p.beta_v * contact * (I_h + p.sigma_h * R_h) * S_v
    leaving = (p.epsilon + p.discharge * (1 - p.tau * treatment)) * T_h
    death = p.mu_v + p.kill_nets * nets + p.kill_spray * spray
    effort = p.w_vaccination * vaccination**2 + p.w_nets * nets**2
    effort += p.w_treatment * treatment**2 + p.w_spray * spray**2
    return [
        (1 - vaccination) * p.Lambda_h + leaving + p.theta * R_h - new_h - p.mu_h * S_h,
        new_h - (p.mu_h + p.delta_h + p.gamma + p.tau * treatment) * I_h,
        p.gamma * (1 - p.pi_1) * I_h - leaving - (p.delta_h + p.mu_h) * T_h,
        (p.pi_1 * p.gamma + p.tau * treatment) * I_h - (p.theta + p.mu_h) * R_h,
        p.Lambda_v - new_v - death * S_v,
        new_v - (death + p.delta_v) * I_v,
    ], p.w_infected * I_h + p.w_treated * T_h + p.w_vectors * I_v + effort / 2


def kenya(drive: Any, x: Any, u: Any, p: Any) -> Rates:
    """SEIR-SEI with nets, treatment, spray and IPTp."""
    (S_h, E_h, I_h, R_h, S_v, E_v, I_v), (nets, treatment, spray, iptp) = x, u
    contact = p.epsilon * p.phi / (S_h + E_h + I_h + R_h)
    new_h = ((1 - nets) + (1 - iptp) / p.pregnant_share) * p.beta * contact * I_v * S_h
    new_v = (1 - nets) * p.lambda_ * contact * I_h * S_v
    cured = (p.b + p.tau * treatment) * I_h
    death = p.mu_v + p.kill_nets * nets + p.kill_spray * spray
    effort = p.w_nets * nets**2 + p.w_treatment * treatment**2
    effort = effort + p.w_spray * spray**2 + p.w_iptp * iptp**2
    return [
        p.Lambda_h + p.psi * R_h - new_h - p.mu_h * S_h,
        new_h - (p.alpha_h + p.mu_h) * E_h,
        p.alpha_h * E_h - cured - (p.delta_h + p.mu_h) * I_h,
        cured - (p.psi + p.mu_h) * R_h,
        *_sei(p.Lambda_v, new_v, p.alpha_v, death, S_v, E_v, I_v),
    ], p.w_vectors * (S_v + E_v + I_v) + p.w_infected * I_h + p.w_exposed * E_h + effort / 2


def osman(drive: Any, x: Any, u: Any, p: Any) -> Rates:
    """SEIR-SEI with saturated incidence."""
    (S_h, E_h, I_h, R_h, S_v, E_v, I_v), (nets, treatment) = x, u
    new_h = (1 - nets) * p.b * p.beta_h * I_v * S_h / (1 + p.v_h * I_v)
    new_v = (1 - nets) * p.b * p.beta_v * I_h * S_v / (1 + p.v_v * I_h)
    cured = (p.m + p.c * treatment) * I_h
    immune = (p.m * p.rho_1 + p.c * treatment * p.rho_2) * I_h
    effort = p.w_nets * nets**2 + p.w_treatment * treatment**2
    return [
        p.Lambda_h + cured - immune + p.w * R_h - new_h - p.mu * S_h,
        new_h - (p.alpha_1 + p.mu) * E_h,
        p.alpha_1 * E_h - cured - (p.delta + p.mu) * I_h,
        immune - (p.w + p.mu) * R_h,
        *_sei(p.Lambda_v, new_v, p.alpha_2, p.eta, S_v, E_v, I_v),
    ], p.w_exposed * E_h + p.w_infected * I_h + effort / 2


def climate_driven(drive: Any, x: Any, u: Any, p: Any) -> Rates:
    """SIR-SI under the biting, emergence and mortality in `drive`."""
    (S_v, I_v, S_h, I_h, R_h), (nets, spray, treatment) = x, u
    people = S_h + I_h + R_h
    contact, death = (1 - nets) * drive[0] / people, drive[2] + p.mu_max * nets + spray
    new_v = p.beta_hv * contact * I_h * S_v
    new_h = (p.beta_vh * contact * I_v + p.importation) * S_h
    cured = (p.r_h + p.tau * treatment) * I_h
    effort = p.w_treatment * treatment * I_h + p.w_nets * nets * people + p.w_spray * spray**2
    return [
        p.habitat * drive[1] - new_v - death * S_v,
        new_v - death * I_v,
        p.Lambda_h + p.sigma * R_h - new_h - p.mu_h * S_h,
        new_h - cured - (p.mu_h + p.mu_d) * I_h,
        cured - (p.mu_h + p.sigma) * R_h,
    ], p.w_infected * I_h + effort


def _sei(births: Any, new: Any, alpha: Any, death: Any, S: Any, E: Any, infectious: Any) -> list:
    return [births - new - death * S, new - (alpha + death) * E, alpha * E - death * infectious]


def asendabo(t: Any, xp: Any = np) -> tuple[Any, Any]:
    """The built-in climate's temperature and rain."""
    s = t / 30.4375
    w = 0.5232 * s
    temperature = (
        19.5932 + 1.2697 * xp.cos(0.524 * s + 4.3391) - 0.6343 * xp.cos(1.048 * s - 0.6963)
    )
    rain = 99.4876 + 89.8581 * xp.cos(w + 15.45) + 19.1069 * xp.sin(2 * w)
    rain += -8.5891 * xp.cos(3 * w + 3.7723) + 6.466 * xp.sin(5 * w)
    return temperature, rain / 30.4375


def drive_at(t: Any, p: Any, xp: Any = np, weather: Callable = asendabo) -> list[Any]:
    """The mosquitoes' rates for the climate model, the discount factor, or nothing."""
    if not hasattr(p, "warming"):
        return [xp.exp(-p.discount * t)] if hasattr(p, "discount") else []
    temperature, rain = weather(t, xp)
    T, R = temperature + p.warming, rain * p.rain_scale
    g, wet = xp.maximum(0.00554 * T - 0.06737, 0), xp.maximum(4 * R * (50 - R) / 2500, 0)
    return [
        0.48 / (1 + xp.exp(-0.28 * (T - 23))) - 0.48 / (1 + xp.exp(-0.64 * (T - 40))),
        0.8438 * wet**3 * xp.exp(-g) * g / (2 * g + 1),
        0.0886 * xp.exp(((1.01 * T - 0.01 * R - 21.211) / 14.852) ** 2),
    ]


def equations_of(preset: str) -> Callable[..., Rates]:
    """The equations behind a preset."""
    by_prefix = {"okosun-vaccine": vaccine, "okosun": okosun, "sitrs": sitrs, "kenya": kenya}
    by_prefix |= {"osman": osman, "asendabo": climate_driven, "district": climate_driven}
    return next(rates for prefix, rates in by_prefix.items() if preset.startswith(prefix))
