"""A user's controller behind the guard, which keeps a state of its own."""


class Rising:
    guarded = True

    def __init__(self, der, fleet_size):
        self.q_kvar = 0.0

    def step(self, seen):
        self.q_kvar -= 20.0
        return seen.safe_kw, self.q_kvar

    def get_state(self):
        return self.q_kvar

    def set_state(self, state):
        self.q_kvar = state
