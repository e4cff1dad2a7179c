/** What the cases need to start an application. It runs under Jest on Nest 11, and in a process of its own on 12. */
import 'reflect-metadata';
import { connect, type AddressInfo, type Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import {
  Module,
  type INestApplication,
  type LoggerService,
  type ModuleMetadata,
  type Type,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import type { AsyncExitStack } from 'context-decorators';
import { Transactions } from 'context-decorators/transactions';

export const PLATFORMS = ['Express', 'Fastify'] as const;
export type Platform = (typeof PLATFORMS)[number];

export type Case = (name: string, run: (stack: AsyncExitStack) => Promise<void>) => void;

export function moduleOf(metadata: ModuleMetadata) {
  @Module(metadata)
  class SomeModule {}
  return SomeModule;
}

export async function until(isDone: () => unknown) {
  for (let tries = 0; !isDone(); tries++) {
    if (tries === 5000) throw new Error(`It never came true: ${String(isDone)}`);
    await sleep(2);
  }
}

/** Transactions that write how they end into `events`. */
export function recordingDb(events: string[], handle?: unknown) {
  return new Transactions({
    handle,
    async begin(run) {
      try {
        await run(handle);
        events.push('commit');
      } catch (error) {
        events.push('rollback');
        throw error;
      }
    },
  });
}

export function recordingLogger() {
  const lines: string[] = [];
  const stacks: string[] = [];
  const logger: LoggerService = {
    log() {},
    warn: (message) => lines.push(`warn ${String(message)}`),
    error(message, stack) {
      lines.push(`error ${String(message)}`);
      stacks.push(String(stack));
    },
  };
  return { logger, lines, stacks };
}

export async function start(stack: AsyncExitStack, root: Type) {
  const { logger, lines } = recordingLogger();
  const app = await NestFactory.createApplicationContext(root, { logger, abortOnError: false });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  stack.callback(() => closing?.catch(() => undefined) ?? close());
  return { app, lines, close };
}

export async function serve(
  platform: Platform,
  stack: AsyncExitStack,
  metadata: ModuleMetadata,
  configure?: (app: INestApplication) => unknown,
) {
  const { logger, lines, stacks } = recordingLogger();
  const adapter =
    platform === 'Express' ? new ExpressAdapter() : new FastifyAdapter({ forceCloseConnections: true });
  const options = { logger, abortOnError: false, forceCloseConnections: true };
  const app = await NestFactory.create(moduleOf(metadata), adapter, options);
  configure?.(app);
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  stack.callback(close);
  await app.listen(0, '127.0.0.1');
  const server = app.getHttpServer() as Server;
  const { port } = server.address() as AddressInfo;
  let connections = 0;
  server.on('connection', (socket) => {
    connections++;
    socket.on('close', () => connections--);
  });

  return {
    lines,
    stacks,
    close,
    url: `http://127.0.0.1:${port}`,
    async post(path: string, json = {}) {
      const headers = { 'content-type': 'application/json' };
      const response = await fetch(`http://127.0.0.1:${port}/${path}`, {
        method: 'POST',
        headers,
        body: JSON.stringify(json),
      });
      return { status: response.status, body: await response.json() };
    },
    /** Sends the request `times` times on one connection. Gives what closes that, and waits for the server to notice. */
    send(path: string, times = 1) {
      const head = `POST /${path} HTTP/1.1\r\nHost: test\r\nContent-Type: application/json\r\nContent-Length: 2`;
      const socket = connect(port, '127.0.0.1');
      stack.callback(() => socket.destroy());
      socket.write(`${head}\r\n\r\n{}`.repeat(times));
      return async () => {
        const before = connections;
        socket.destroy();
        await until(() => connections < before);
      };
    },
  };
}
