"""Models whose global behaviour is known from the literature, each with what must be said of it."""

import re


def deaths(names, rate="mu"):
    return "".join(f"{name} -> 0 @ {rate}\n" for name in names.split())


def model(text):
    return re.sub(r"\s*;;\s*", "\n", text.strip()) + "\n"


_SIR = "param L = 20, mu = 0.02, beta = 0.001, gamma = 0.2, d = 0.05, w = 0.03, a = 0.01 ;; compartment S = 900, I = 5, R ;; "
_SEIR = (
    "param N0 = 1000, mu = 0.02, beta = 0.6, sigma = 0.3, gamma = 0.2, a = 0.01, w = 0.05 ;; "
    "compartment S = 990, E, I = 10, R ;; let N = S + E + I + R ;; "
)
_PROGRESS = "E -> I @ sigma ;; I -> R @ gamma ;; " + deaths("S E I R")

# The endemic equilibrium is globally stable as they stand, and the disease-free one with `beta` divided by 20.
GLOBAL = {
    "sir": _SIR + "0 -> S @ L ;; S -> I @ beta * I ;; I -> R @ gamma ;; I -> 0 @ d ;; " + deaths("S I R"),
    "sir equations": _SIR + "S' = L - beta*S*I - mu*S ;; I' = beta*S*I - (mu + gamma)*I ;; R' = gamma*I - mu*R",
    "sirs with deaths": _SIR
    + "0 -> S @ L ;; S -> I @ beta * I ;; I -> R @ gamma ;; R -> S @ w ;; I -> 0 @ d ;; "
    + deaths("S I R"),
    "sir saturated": _SIR + "0 -> S @ L ;; S -> I @ beta * I / (1 + a * I) ;; I -> R @ gamma ;; " + deaths("S I R"),
    "sir relapse": _SIR + "0 -> S @ L ;; S -> I @ beta * I ;; I -> R @ gamma ;; R -> I @ 0.001 ;; " + deaths("S I R"),
    "sir quadratic saturation": _SIR
    + "0 -> S @ L ;; S -> I @ beta * I / (1 + a * I^2) ;; I -> R @ gamma ;; "
    + deaths("S I R"),
    "seir limit": _SEIR + "0 -> S @ mu * N0 ;; S -> E @ beta * I / N ;; " + _PROGRESS,
    "seir constant": _SEIR + "0 -> S @ mu * N ;; S -> E @ beta * I / N ;; " + _PROGRESS,
    "seir saturated": _SEIR + "0 -> S @ mu * N0 ;; S -> E @ beta * I / (N0 * (1 + a * I)) ;; " + _PROGRESS,
    "seir equations": _SEIR
    + "S' = mu*N - beta*S*I/N - mu*S ;; E' = beta*S*I/N - (mu + sigma)*E ;; I' = sigma*E - (mu + gamma)*I ;; R' = gamma*I - mu*R",
    "seir logistic": _SEIR
    + "0 -> S @ a * N ;; S -> E @ beta * I / N ;; E -> I @ sigma ;; I -> R @ gamma ;; "
    + deaths("S E I R", "a * N / N0"),
    "seir without S": """param N = 1000, mu = 0.02, beta = 0.6, sigma = 0.3, gamma = 0.2 ;; compartment E, I = 10, R
        E' = beta*I*(N - E - I - R)/N - (sigma + mu)*E ;; I' = sigma*E - (gamma + mu)*I ;; R' = gamma*I - mu*R""",
    "sis": "param beta = 0.5, gamma = 0.2 ;; compartment S = 99, I = 1 ;; S -> I @ beta * I / (S + I) ;; I -> S @ gamma",
    "sirs closed": "param beta = 0.5, gamma = 0.2, w = 0.01 ;; compartment S = 99, I = 1, R ;; S -> I @ beta * I / (S + I + R) ;; I -> R @ gamma ;; R -> S @ w",
    "staged": """param L = 200, mu = 0.02, beta = 2e-4, e2 = 0.1, e3 = 0.5, n1 = 4, n2 = 0.125, n3 = 0.5
        compartment S = 1e4, I1 = 1, I2, I3, A ;; 0 -> S @ L ;; S -> I1 @ beta * (I1 + e2 * I2 + e3 * I3)
        I1 -> I2 @ n1 ;; I2 -> I3 @ n2 ;; I3 -> A @ n3 ;; """
    + deaths("S I1 I2 I3 A"),
    "virus": """param lam = 1e5, d = 0.1, beta = 2e-7, a = 0.5, k = 100, u = 5 ;; compartment x = 1e6, y, v = 1
        x' = lam - d*x - beta*x*v ;; y' = beta*x*v - a*y ;; v' = k*y - u*v""",
    "virus arrows": """param lam = 1e5, d = 0.1, beta = 2e-7, a = 0.5, k = 100, u = 5 ;; compartment x = 1e6, y, v = 1
        0 -> x @ lam ;; x -> 0 @ d ;; x + v -> y @ beta ;; y -> y + v @ k ;; y -> 0 @ a ;; v -> 0 @ u""",
    "cholera": """param H = 1e4, mu = 1e-4, beta = 1, K = 1e6, gamma = 0.2, xi = 30, delta = 0.33 ;; compartment S = H, I = 1, R, B
        0 -> S @ mu * H ;; S -> I @ beta * B / (K + B) ;; I -> R @ gamma ;; I -> I + B @ xi ;; B -> 0 @ delta ;; """
    + deaths("S I R"),
    "ross": """param beta = 0.6, c = 0.15, r = 0.05, g = 0.2 ;; compartment x = 0.01, y
        x' = beta*y*(1 - x) - r*x ;; y' = c*x*(1 - y) - g*y""",
    "host and vector": """param L = 1, A = 500, mu = 0.001, m = 0.1, beta = 0.2, c = 0.1, gamma = 0.1, s = 0.2, e = 0.1
        compartment S = 900, E, I = 1, R, U = 4000, W, V ;; let N = S + E + I + R
        0 -> S @ L ;; S -> E @ beta * V / N ;; E -> I @ s ;; I -> R @ gamma ;; 0 -> U @ A ;; U -> W @ c * I / N ;; W -> V @ e ;; """
    + deaths("S E I R")
    + deaths("U W V", "m"),
    "vaccination": """param L = 20, mu = 0.02, beta = 0.002, e = 0.2, phi = 0.05, w = 0.01, gamma = 0.2 ;; compartment S = 900, V, I = 1, R
        0 -> S @ L ;; S -> V @ phi ;; V -> S @ w ;; S -> I @ beta * I ;; V -> I @ e * beta * I ;; I -> R @ gamma ;; """
    + deaths("S V I R"),
    "groups": """index i, j in 1..3 ;; param L[i] = [10, 20, 5], mu = 0.02, beta = 2e-4, sigma = 0.3, gamma[i] = [0.2, 0.1, 0.3]
        param c[i, j] = [[3, 1, 0], [0.5, 2, 1], [1, 0, 4]] ;; compartment S[i] = 500, E[i], I[i] = 1
        0 -> S_i @ L ;; S_i + I_j -> E_i + I_j @ beta * c[i, j] ;; E -> I @ sigma ;; I -> 0 @ gamma ;; """
    + deaths("S E I"),
    "patches sis": """param beta = 0.5, g1 = 0.2, g2 = 0.3, g3 = 0.1, c = 0.1, a = 2 ;; compartment x = 0.1, y, z
        x' = beta*(1 - x)*(x/(1 + a*x) + c*y) - g1*x ;; y' = beta*(1 - y)*(y + c*z/(1 + a*z)) - g2*y ;; z' = beta*(1 - z)*(z + c*x) - g3*z""",
}

# These have a second attractor, a cycle or something that frozen equations miss. Nothing may be called proved.
TRAPS = {
    "backward": """param beta = 6.75, mu = 0.01, phi = 0.5, c = 1, theta = 0.01, sigma = 0.1 ;; compartment S = 0.99, I = 0.01, V
        0 -> S @ mu ;; S -> I @ beta * I ;; V -> I @ sigma * beta * I ;; S -> V @ phi ;; V -> S @ theta ;; I -> S @ c ;; """
    + deaths("S I V"),
    "quadratic incidence": _SIR + "0 -> S @ L ;; S -> I @ 1e-4 * I^2 ;; I -> R @ gamma ;; " + deaths("S I R"),
    "treatment runs out": _SIR + "0 -> S @ L ;; S -> I @ 5e-4 * I ;; I -> R @ 0.05 + 2 / (1 + I) ;; " + deaths("S I R"),
    "rosenzweig": "compartment x = 1, y = 1 ;; x' = x*(1 - x/4) - x*y/(1 + x) ;; y' = x*y/(1 + x) - 0.5*y",
    "lotka": "compartment x = 1, y = 2 ;; x' = x - x*y ;; y' = x*y - y",
    "may leonard": """param a = 0.8, b = 1.3 ;; compartment x = 0.3, y = 0.2, z = 0.1
        x' = x*(1 - x - a*y - b*z) ;; y' = y*(1 - b*x - y - a*z) ;; z' = z*(1 - a*x - b*y - z)""",
    # The focus is the only equilibrium and is stable, inside an unstable cycle and a stable one.
    "focus within cycles": """compartment x = 5, y = 5 ;; let r = (x - 5)^2 + (y - 5)^2 ;; let g = -(r - 1)*(r - 4)/100
        x' = x*y*(g*(x - 5) - (y - 5)) ;; y' = x*y*(g*(y - 5) + (x - 5))""",
    "seasons": _SIR
    + "0 -> S @ L ;; S -> I @ 3e-4 * (1 - 0.9 * cos(t / 50)) * I ;; I -> R @ gamma ;; "
    + deaths("S I R"),
    "later step": _SIR + "0 -> S @ L ;; S -> I @ if(t < 50, 1e-5, 1e-3) * I ;; I -> R @ gamma ;; " + deaths("S I R"),
    "pulses": _SIR
    + "0 -> S @ L ;; S -> I @ beta * I ;; I -> R @ gamma ;; every 30 { add 50 to S } ;; "
    + deaths("S I R"),
    "trigger": _SIR
    + "0 -> S @ L ;; S -> I @ 1e-5 * I ;; I -> R @ gamma ;; on I < 1 { add 50 to I } ;; "
    + deaths("S I R"),
    "delayed immunity": """param beta = 2, gamma = 1 ;; compartment S = 0.99, I = 0.01, R
        S -> I @ beta * I ;; I -> R @ gamma ;; R|T -> S @ T + 10""",
}

# The infection dies out.
DYING = {
    "fixed latency": _SEIR
    + "0 -> S @ mu * N0 ;; S -> E @ 0.2 * I / N0 ;; E|T -> I @ T + 5 ;; I|T -> R @ T + LogNormal(mean=4, sd=2) ;; R|T -> S @ T + 30 ;; "
    + deaths("S E I R"),
    "media": _SIR + "0 -> S @ L ;; S -> I @ 1e-4 * I * exp(-a * I) ;; I -> R @ gamma ;; " + deaths("S I R"),
    "distancing": _SIR + "0 -> S @ L ;; S -> I @ if(I > 20, 5e-5, 1e-4) * I ;; I -> R @ gamma ;; " + deaths("S I R"),
    "logistic hosts": _SIR + "S' = a*S*(1 - S/100) - beta*S*I ;; I' = beta*S*I - gamma*I ;; R' = gamma*I - mu*R",
    "chain binomial": "time 0..100 discrete ;; param beta = 0.1, gamma = 0.2 in 0..1, w = 0.05 in 0..1 ;; compartment S = 99, I = 1, R ;; S -> I @ 1 - exp(-beta * I / 100) ;; I -> R @ gamma ;; R -> S @ w",
}

GLOBAL, TRAPS, DYING = ({name: model(text) for name, text in group.items()} for group in (GLOBAL, TRAPS, DYING))
