// What each column is called on the page, and what it means.

import { data } from "report/data.js";

const datum = data.datum ? `an elevation of ${data.datum.toFixed(0)} m` : "the model's z = 0";

const PLACE = {
  latitude: ["lat °", "Degrees north, on WGS 84."],
  longitude: ["lon °", "Degrees east, on WGS 84."],
  x_m: ["x m", "Along the model's x axis, in metres."],
  y_m: ["y m", "Along the model's y axis, in metres."],
  z_m: ["depth m", `Metres below ${datum}.`],
};

export const EVENT_COLUMNS = {
  event: ["no.", "Its row of events.csv. Its id, which does not change, is above its traces."],
  time_utc: ["time UTC", "The origin time."],
  time_s: ["time s", "The origin time, in seconds from the first sample."],
  ...PLACE,
  mw: ["Mw", "Moment magnitude."],
  ml: ["ML", "Local magnitude."],
  relative_magnitude: [
    "rel. M",
    "Moment magnitude less that of the largest event, since the traces' unit is unknown.",
  ],
  snr: ["snr", "Its energy over that of the noise."],
  probability: ["prob.", "That it is an event of its own, in about this place."],
  stations: ["stations", "How many have a pick."],
  gap_deg: [
    "gap °",
    "The widest azimuthal gap between those stations. Over 180 degrees, it is outside them.",
  ],
  rms_s: ["rms s", "The root-mean-square residual of its picks, in seconds."],
  cluster: ["cluster", "The events that waveform lags connect, or 0 for none."],
  status: ["status", "Of a watch: preliminary, confirmed or unconfirmed."],
  review: ["review", "Your verdict."],
};

export const STATION_COLUMNS = {
  station: ["station", "Its name in the recording."],
  status: ["status", "See above. It is ok if none of those applies."],
  p_picks: ["P picks", "How many events have a P pick here."],
  s_picks: ["S picks", "The same for S."],
  signal_to_noise: [
    "signal / noise",
    "The amplitude on an event's arrivals over that just before: the best of the ten strongest events.",
  ],
  noise: ["noise", `The median absolute amplitude in the run's band, in ${data.noise_unit}.`],
  p_delay_s: ["P delay s", "Added to the model's traveltime of P, in seconds. Positive is late."],
  s_delay_s: ["S delay s", "The same for S."],
  gain: ["gain", "The factor on predicted amplitudes. It stays 1 where onsets place the events."],
  azimuth_deg: ["azimuth °", "Of its first horizontal, in degrees clockwise from north."],
  ...PLACE,
};
