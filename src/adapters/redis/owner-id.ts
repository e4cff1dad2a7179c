/**
 * An owner's id is a stored format: a UUID of version 8, `AAAAAAAA-PPPP-8PPP-RRRR-RRRRRRRRRRRR`. A is the host's
 * IPv4 address, P the process id, and R random. So a lock that holds only its id, as a newly taken one does,
 * still tells where its holder is.
 */
import { randomUUID } from 'node:crypto';
import { hostname, networkInterfaces } from 'node:os';

let thisProcess: string | undefined;

export function newOwnerId(): string {
  if (thisProcess === undefined) {
    const pid = (process.pid % 2 ** 28).toString(16).padStart(7, '0');
    const address = Buffer.from(hostAddress().split('.').map(Number)).toString('hex');
    thisProcess = `${address}-${pid.slice(0, 4)}-8${pid.slice(4)}`;
  }
  return thisProcess + randomUUID().slice(thisProcess.length);
}

/** One word, which follows the id in a lock. */
export function processName(): string {
  return `${hostname().replace(/[^\w.-]/g, '_')}:${process.pid}`;
}

/** Reads a lock's first line. Gives `undefined` for one that version 0.1.0 or another program wrote. */
export function describeHolder(line: string): string | undefined {
  const match = /^([\da-f]{8})-([\da-f]{4})-8([\da-f]{3})-[\da-f]{4}-[\da-f]{12}(?: (\S+))?$/.exec(line);
  if (!match) return undefined;
  if (match[4]) return match[4].replace(':', ', process ');
  return `${Buffer.from(match[1], 'hex').join('.')}, process ${parseInt(match[2] + match[3], 16)}`;
}

function hostAddress(): string {
  try {
    const addresses = Object.values(networkInterfaces()).flat();
    return addresses.find((each) => each?.family === 'IPv4' && !each.internal)?.address ?? '0.0.0.0';
  } catch {
    // Some sandboxes refuse to list the interfaces.
    return '0.0.0.0';
  }
}
