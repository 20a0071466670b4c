"""A fifth intervention, in one file: larvicide on a share of the mosquitoes' breeding sites.

malariajax plan example --budget 12e6 --own-interventions examples/larval_control.py
"""

import malariajax as mj


class LarvalControl(mj.Intervention):
    name = "larval_control"
    aliases = {"larval_control": ["larviciding", "LSM"]}
    commodity = "person-months covered"
    # A round is one month's treatments, and a plan gives it in several months on end.
    delivery = "season"
    rules = {"low": 0.3, "high": 0.8, "shortest": 3, "longest": 6}
    # The price is an illustration. A table of sites can have a column of real ones.
    parameters = {"cost_larval_control": (0.15, mj.Quantity("price for a person", "US$", low=0))}

    def initial_state(self, model):
        return {"habitat_treated": 0.0}

    def deliver(self, model, x, coverage, p):
        return {"habitat_treated": coverage["larval_control"]}  # It is gone within the month.

    def effects(self, model, x, p):
        return {"habitat": 1 - x.habitat_treated}


interventions = [LarvalControl()]

if __name__ == "__main__":
    mj.configure()
    result = mj.national_plan("example", 12e6, own_interventions=interventions)
    print(mj.plan_table(result))
    mj.write_report(result, "larval_control.html")
