import { request, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';

export interface Answer {
  status?: number;
  outcome?: 'applied' | 'refused' | 'failed' | 'unknown';
  id?: string;
  at?: string;
  /** The receipt is older than the request. */
  replayed?: boolean;
  message?: string;
  code?: string;
}

/**
 * Each request has a connection of its own, so none waits for another in the client. A string is sent as it is, and an
 * object's `key` as the header.
 */
export async function post({ url }: { url: string }, path: string, body: unknown): Promise<Answer> {
  const sentAt = Date.now();
  const { key } = body as { key?: string };
  const headers = { 'content-type': 'application/json', ...(key && { 'idempotency-key': key }) };
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    request(`${url}/${path}`, { method: 'POST', agent: false, headers }, resolve)
      .on('error', reject)
      .end(
        typeof body === 'string'
          ? body
          : JSON.stringify(key ? { ...(body as object), key: undefined } : body),
      );
  });
  const answer = (await json(response)) as Answer;
  return {
    status: response.statusCode,
    ...answer,
    ...(answer.at && { replayed: Date.parse(answer.at) < sentAt }),
  };
}

export async function get({ url }: { url: string }, path: string): Promise<unknown> {
  return (await fetch(`${url}/${path}`)).json();
}
