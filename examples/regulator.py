from cmutool.procedure import Context, Number, Procedure, Sheet, limit

sheet = Sheet()
RAIL = limit("rail_v", 4.5, 5.5, "V", "The 5 V rail")


@sheet.step("1", "The 5 V rail")
def rail(at: Context) -> None:
    at.measure(Number("Voltage at TP1", quantity="rail voltage", unit="V", limit=at.settings[RAIL]))


PROCEDURE = Procedure("regulator", "5 V regulator", sheet, quantities={"rail voltage": "V"})
