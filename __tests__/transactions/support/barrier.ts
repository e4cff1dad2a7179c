import { gate } from '../../support/gate.js';

/** Holds each caller until `count` have come, and lets later ones through. */
export function barrier(count: number) {
  const allHaveCome = gate();
  return (): Promise<void> => {
    if (--count === 0) allHaveCome.open();
    return allHaveCome;
  };
}
