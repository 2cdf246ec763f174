"""The bundled studies. The module of each has `cases(quick)` and `present(outcome, quick)`."""

STUDIES = {
    "paper": "the paper's figures, with voltage control on and off",
    "noise": "measurement noise, at several gains and probe sizes",
    "delay": "delay on each link, and the gradient factor",
    "jitter": "jitter on each link, and its kinds",
    "loss": "loss on each link, and bursts",
    "probe": "probe size against ripple and error",
    "reconfiguration": "recovery from a cold start and from switching",
}
