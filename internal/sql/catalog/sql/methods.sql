CREATE ACCESS METHOD slrq TYPE TABLE HANDLER slrq.handler;
CREATE ACCESS METHOD slrq_oblivious TYPE TABLE HANDLER slrq.oblivious_handler;
