/** A client's own concerns and preference, which its operations inherit and a transaction doesn't allow them. */
export const OPTIONS = {
  w: 1,
  readConcernLevel: 'local',
  readPreference: 'primaryPreferred',
  // After a cut the client waits this long, 500 ms by default, before it looks for the server again.
  minHeartbeatFrequencyMS: 10,
} as const;
