"""`fit`, `sure` and their kin: `AreaData` in, labelled result out."""
