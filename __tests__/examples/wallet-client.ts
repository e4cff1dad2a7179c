import { request, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';

export interface Answer {
  status?: number;
  outcome?: 'applied' | 'refused' | 'failed' | 'unknown';
  replayed?: boolean;
  message?: string;
  code?: string;
}

/** Each request has a connection of its own, so none waits for another in the client. A string is sent as it is. */
export async function post({ url }: { url: string }, path: string, body: unknown): Promise<Answer> {
  const response = await new Promise<IncomingMessage>((resolve, reject) => {
    const options = { method: 'POST', agent: false, headers: { 'content-type': 'application/json' } };
    request(`${url}/${path}`, options, resolve)
      .on('error', reject)
      .end(typeof body === 'string' ? body : JSON.stringify(body));
  });
  return { status: response.statusCode, ...((await json(response)) as Answer) };
}

export async function get({ url }: { url: string }, path: string): Promise<unknown> {
  return (await fetch(`${url}/${path}`)).json();
}
