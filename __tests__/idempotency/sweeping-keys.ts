import { digestOf } from '../../src/adapters/idempotency/values.js';

/** Some global keys whose first call of the operation `name` deletes expired records. */
export function sweepingKeys(name: string): string[] {
  const keys = Array.from({ length: 1000 }, (_, index) => `k${index}`);
  return keys.filter((key) => /^0[0-3]/.test(digestOf([name, null, key])));
}
