import { NestFactory } from '@nestjs/core';
import { AppModule } from './app.module.js';

void NestFactory.create(AppModule).then((app) => app.enableShutdownHooks().listen(process.env.PORT ?? 3000));
