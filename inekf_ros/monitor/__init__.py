"""The motion mode and the findings, from the innovations and the statistics of the streams."""
