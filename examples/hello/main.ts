/** Starts the service on a free port, calls it three times, and stops. */
import 'reflect-metadata';
import { Controller, Get, Module, Param } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Directory } from './directory.js';
import { Greeter } from './greeter.js';

@Controller('hello')
class HelloController {
  constructor(private readonly greeter: Greeter) {}

  @Get(':name')
  hello(@Param('name') name: string): Promise<string> {
    return this.greeter.greet(name);
  }
}

@Module({ controllers: [HelloController], providers: [Directory, Greeter] })
// eslint-disable-next-line @typescript-eslint/no-extraneous-class -- a Nest module is an empty class
class HelloModule {}

const CALLS = [
  ['A success', '/hello/Ada'],
  ['A propagated error', '/hello/Zed'],
  ['A suppressed error', '/hello/Grace'],
];

async function main(): Promise<void> {
  const app = await NestFactory.create(HelloModule, { logger: ['error', 'warn'] });
  try {
    await app.listen(0, '127.0.0.1');
    for (const [title, path] of CALLS) {
      console.log(`${title}: GET ${path}`);
      const response = await fetch(`${await app.getUrl()}${path}`);
      console.log(`  ${response.status} ${await response.text()}\n`);
    }
  } finally {
    await app.close();
  }
}

main().catch((error: unknown) => {
  console.error(error);
  process.exitCode = 1;
});
