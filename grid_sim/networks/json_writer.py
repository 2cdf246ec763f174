"""Writing a network as pandapower JSON."""

import pandapower as pp


def network_to_json(net: pp.pandapowerNet) -> str:
    """Text that `load_network` reads back."""
    return str(pp.to_json(net))
