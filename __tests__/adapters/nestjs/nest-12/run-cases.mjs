import { test } from 'node:test';
import { moduleCases } from '../cases.experimental.ts';
import { otherApplicationCases } from './other-applications.mjs';

moduleCases(test);
otherApplicationCases(test);
