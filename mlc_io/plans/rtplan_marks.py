"""What the RT Plan writer and reader must agree on, such as the marks of mlcsim's own exports."""

MANUFACTURER = "mlcsim"
PHANTOM_NAME, PHANTOM_ID = "Phantom^mlcsim", "NOT-FOR-TREATMENT"

MACHINE_LINE, MADE_UP_LINE = "Machine profile: ", "Made up: "
"""How lines of the plan's description begin."""

DELIVERED_LABEL, DELIVERED_NAME = "NOT FOR TX", "Delivered, not for treatment"
DELIVERED_LINE = "What a machine or a simulation delivered, for computing dose. Not for treatment."
"""The label, the name and the first line of the description of a delivered plan."""

NO_JAWS = "X and Y are the edges of the largest field, not jaws"
"""The description of a two-layer beam whose X and Y devices are there only for Varian's layout."""

PRIVATE_GROUP, RECIPE_ELEMENT = 0x3301, 0x01
"""Where a beam holds its recipe as JSON, in a private block whose creator is MANUFACTURER."""

TABLE_TOP_KEYWORDS = {
    "vertical_mm": "TableTopVerticalPosition",
    "longitudinal_mm": "TableTopLongitudinalPosition",
    "lateral_mm": "TableTopLateralPosition",
    "eccentric_deg": "TableTopEccentricAngle",
    "pitch_deg": "TableTopPitchAngle",
    "roll_deg": "TableTopRollAngle",
}
"""The element that holds each field of a TableTop."""
