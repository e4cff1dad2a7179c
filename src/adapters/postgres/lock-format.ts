/** What other processes, of any version, and operators read on the server. None of it may change. */
import { createHash } from 'node:crypto';
import { hostname } from 'node:os';

/** The first 8 bytes of the key's SHA-256, signed big-endian. */
export function advisoryId(key: string): bigint {
  return createHash('sha256').update(key, 'utf8').digest().readBigInt64BE();
}

/** The id is our own digits. As a parameter it would leave a portal open, whose snapshot holds back VACUUM. */
export function lockCall(name: 'lock' | 'try_lock' | 'unlock', id: bigint): string {
  const callee = name === 'try_lock' ? 'pg_try_advisory_lock' : `pg_advisory_${name}`;
  return `${callee}('${String(id)}'::bigint)`;
}

/** Ends every try of version 0.1.0, and every try of ours that polls, so `pg_stat_activity` shows who polls. */
export const POLL_MARK = '::int AS answer';

/** Names this process. It fits the 63 bytes of `application_name`, and can end neither a string nor a comment. */
export function processLabel(): string {
  const host = hostname().replace(/[^\w.-]/g, '_');
  return `locks@${host.slice(0, 48)}:${process.pid}`;
}

/** Finds a {@link processLabel} in `text`, and gives it as `HOST, process PID`. */
export function processIn(text: string): string | undefined {
  return /\blocks@([\w.-]*:\d+)/.exec(text)?.[1].replace(':', ', process ');
}
