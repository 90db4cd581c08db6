"""The bundled farm. README.md beside this file gives its credit."""

from pathlib import Path

LA_HAUTE_BORNE = Path(__file__).with_name("la_haute_borne.csv.gz")
LA_HAUTE_BORNE_CAPACITY_KW = 8200.0
