"""An answer in sentences that could go in a patient's notes. The command prints them, and the page lays them out."""
